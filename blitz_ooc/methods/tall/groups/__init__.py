"""The group lasso on the tall plan: a chain, a scan and a null model that know of groups."""
