"""From a filter's particles to paths and smoothed moments."""
