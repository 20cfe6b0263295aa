"""Current dipoles seen by MEG and EEG sensors."""
