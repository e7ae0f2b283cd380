"""A linear-chain CRF, as a thin module over `Model` and the queries."""
