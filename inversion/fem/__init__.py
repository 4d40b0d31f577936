"""What models, priors and files all need from DOLFINx."""
