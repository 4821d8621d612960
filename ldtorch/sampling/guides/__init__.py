"""What steers particles to an event: reference paths from instantons, tilts, scores and potentials."""
