"""The values that users pass in and get back."""
