"""What a finished posterior says: identifiability, residuals and model adequacy."""
