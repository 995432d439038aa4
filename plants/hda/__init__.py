"""Benzene from toluene by hydrodealkylation (HDA), with a choice of reactor and of light-gas removal."""
