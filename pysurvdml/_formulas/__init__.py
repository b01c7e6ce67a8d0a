"""R's language of formulas and conditions."""
