"""HS3, the JSON that ROOT writes for a HistFactory model."""
