"""Raw captures of TI millimetre-wave radars, and the front end that makes cells of them."""
