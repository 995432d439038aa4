"""Designing a plant together with its controller."""
