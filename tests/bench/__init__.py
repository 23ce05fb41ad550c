"""Measures Countersign beside its peers. To add a comparison, start in scenarios/."""
