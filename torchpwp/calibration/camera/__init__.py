"""From a camera's units to photon counts."""
