"""The exact distribution that measurements read without shots."""
