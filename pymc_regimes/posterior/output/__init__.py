"""What every result needs on its way out: coordinates, netCDF and pickles."""
