"""Try the methods on the untreated part of the user's data, where the true effect is zero."""
