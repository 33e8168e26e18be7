"""CMS Combine datacards, as binned models."""
