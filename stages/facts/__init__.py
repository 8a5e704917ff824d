"""The facts that stages hand on in their datasets' attrs, each declared once as a typed model."""
