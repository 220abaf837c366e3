"""HDF5 and the formats built on it: NeXus, Data Exchange, Imaris and netCDF-4, through h5py."""
