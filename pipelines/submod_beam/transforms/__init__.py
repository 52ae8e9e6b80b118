"""The Beam transforms: the survey, a pass, and a whole selection."""
