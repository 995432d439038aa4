"""The bundled studies, one short script each."""
