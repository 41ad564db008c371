"""Tables of yields, as text or JSON."""
