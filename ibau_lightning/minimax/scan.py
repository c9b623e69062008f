SUSPECT_SHARE = 0


class Scan:
    pass


def scan():
    pass
