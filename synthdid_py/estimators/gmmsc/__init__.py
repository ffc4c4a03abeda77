"""GMM synthetic control (Fry): units outside the donor pool are instruments."""
