"""From a partition to a controller that is correct by construction."""
