"""The regularized filter, which jitters particles after resampling."""
