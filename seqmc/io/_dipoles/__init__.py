"""From MNE's recordings, forwards and covariances to what the dipole models take."""
