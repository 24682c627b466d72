"""What all the visits of a track show together: the count of a formation, and the height of a low target."""
