from pathlib import Path

import pytest

from xlidar.errors import InputError, XlidarWarning
from xlidar.geo.paths import find_files


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "deep").mkdir()
    for name in ("b[1].LAZ", "a.las", "._a.las", "notes.txt", "deep/c.las"):
        (tmp_path / name).touch()
    return tmp_path


@pytest.mark.parametrize(
    ("entries", "names"),
    [
        (["."], ["a.las", "b[1].LAZ", "c.las"]),
        (["*"], ["a.las", "b[1].LAZ"]),
        (["**/*"], ["a.las", "b[1].LAZ", "c.las"]),
        (["notes.txt", "b[1].LAZ"], ["b[1].LAZ", "notes.txt"]),
        (["*.laz"], ["b[1].LAZ"]),
        (["b[1]*"], ["b[1].LAZ"]),
        (["[ac].las", "*/[ac].las"], ["a.las", "c.las"]),
        (["a.las", "*.las", "deep/../a.las"], ["a.las"]),
    ],
)
def test_files_are_sorted_and_distinct(folder, entries, names):
    found = find_files((folder / entry for entry in entries), (".las", ".laz"))
    assert [path.name for path in found] == names


def test_results_and_hidden_folders_among_the_tiles_are_no_tiles(tmp_path):
    for name in "a.tif", "results/map.tif", "results/.xlidar-job.json", ".trash/b.tif":
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert find_files(tmp_path, [".tif"]) == [tmp_path / "a.tif"]


def test_refusals(folder):
    cases = [
        ([], "empty"),
        (3, "Expected a file"),
        (folder / "absent.h5", "does not exist"),
        (folder, r"no files that end in \.h5"),
    ]
    for paths, message in cases:
        with pytest.raises(InputError, match=message):
            find_files(paths, (".h5",))


def test_a_pattern_under_a_folder_with_brackets_and_a_link_to_itself(tmp_path):
    (survey := tmp_path / "Survey [2021]").mkdir()
    (tmp_path / "Survey 2").mkdir()
    for path in survey / "a.las", tmp_path / "Survey 2" / "b.las":
        path.touch()
    (survey / "again").symlink_to(survey)
    assert find_files(survey / "**" / "*.las", (".las",)) == [survey / "a.las"]


def test_a_pattern_goes_past_a_folder_that_may_not_be_read(tmp_path, monkeypatch):
    (tmp_path / "lost+found").mkdir()
    (tmp_path / "a.laz").touch()
    iterdir = Path.iterdir

    def refusing(path):
        if path.name == "lost+found":
            raise PermissionError(13, "Permission denied")
        return iterdir(path)

    monkeypatch.setattr(Path, "iterdir", refusing)
    with pytest.warns(XlidarWarning, match="found may not be read"):
        assert find_files(tmp_path / "**" / "*.laz", [".laz"]) == [tmp_path / "a.laz"]
