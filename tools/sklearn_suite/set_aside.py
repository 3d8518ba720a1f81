SET_ASIDE: dict[str, str] = {}
