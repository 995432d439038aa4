"""The bundled studies, one short script each."""

import sdc  # noqa: F401  (it lets a user's own folder of this name be imported too)
