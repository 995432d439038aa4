"""Decentralised PI control."""
