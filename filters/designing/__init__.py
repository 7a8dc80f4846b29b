"""From numbers to coefficients and stages. Nothing here knows of requests or signals."""
