"""What every layer needs: errors, precision, devices, tracing and the host side of long loops."""
