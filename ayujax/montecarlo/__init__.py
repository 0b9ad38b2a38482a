"""The streaming Monte Carlo engine. It knows no fish; the model packages are its public face."""

__all__: list[str] = []
