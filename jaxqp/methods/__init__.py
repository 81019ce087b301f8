"""Methods: what each step aims for, and when it factors."""
