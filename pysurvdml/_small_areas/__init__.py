"""Estimates for many small areas, from the pipeline's fits and a model between the areas."""
