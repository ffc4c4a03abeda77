"""The imputation estimator (Borusyak, Jaravel and Spiess, 2024)."""
