"""What a profile fit says: errors, impacts, scans and goodness of fit."""
