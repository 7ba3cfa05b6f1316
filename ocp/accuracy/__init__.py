"""The accuracy loop, and an estimator for each error that it controls."""
