"""Prints the C source that defines files.h's table, with the files that are named."""

import sys
from pathlib import Path

TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}

print('#include "runtime/node/console/files.h"')
print("const struct console_file console_files[] = {")
for path in map(Path, sys.argv[1:]):
    served_at = "/" + path.name.removesuffix("index.html")
    content = path.read_bytes()
    array = ",".join(map(str, content))
    print(f'{{"{served_at}", "{TYPES[path.suffix]}; charset=utf-8",')
    print(f" {{(const uint8_t[]){{{array}}}, {len(content)}}}}},")
print("{0}};")
