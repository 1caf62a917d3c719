"""From a study's tables and instruments' files to load paths and observations."""
