"""Opening LAS, LAZ and COPC files: `decoding` reads the records, and `header_crs` the CRS."""
