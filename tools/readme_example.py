"""Print the README's Python code, for a type checker."""

import re
from pathlib import Path

if __name__ == "__main__":
    readme = (Path(__file__).parents[1] / "README.md").read_text()
    print("\n".join(re.findall(r"```python\n(.*?)```", readme, re.DOTALL)))
