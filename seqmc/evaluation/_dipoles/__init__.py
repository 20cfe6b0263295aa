"""From fits of the dipole models to estimates: how many, where, when and how strong."""
