"""Exit with 0 if a URL answers 200. The image has no curl."""

import sys
from urllib.request import ProxyHandler, build_opener

if __name__ == "__main__":
    try:
        build_opener(ProxyHandler({})).open(sys.argv[1], timeout=4).close()
    except OSError as error:
        sys.exit(str(error))
