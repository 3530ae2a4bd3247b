"""The joint model of Finley et al., in which LiDAR and plots share one Gaussian process.

In the joint model, the LiDAR signal z(s, x) at a place s and a height x is a regression plus a
Gaussian process u(s, x) plus noise. The response y(s) of a field plot is a regression plus
`loading @ u`, a weighted sum of u over height, plus a process v(s) that the LiDAR cannot see, plus
noise.

In go `Sites`, the places with a LiDAR profile, a plot or both, and out come posterior draws and
predictive distributions. Read `joint_model.py` first, then `equations.py`. A fit goes on to
`posterior.py` and `samplers.py`, and a map to `prediction.py`. `processes/` holds the three ways to
compute with u and v.
"""
