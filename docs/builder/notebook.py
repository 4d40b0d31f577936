"""Show a notebook as a page: run its cells, and put what they display below them."""

import ast
import json


def displayed(code, names):
    """Run a cell, and return the HTML of its last line if that is an expression."""
    cell = ast.parse(code)
    last = cell.body.pop() if isinstance(cell.body[-1], ast.Expr) else None
    exec(compile(cell, "cell", "exec"), names)
    return last and eval(ast.unparse(last), names)._repr_html_()


def page(text, file):
    parts, names = [], {}
    for cell in json.loads(text)["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] != "code":
            parts.append(source)
            continue
        parts.append(f"```python\n{source}\n```")
        if html := displayed(source, names):
            parts.append(f'```{{raw}} html\n<div class="displayed">{html}</div>\n```')
    parts.insert(1, f"{{download}}`Download the notebook <{file}>`.")
    return "\n\n".join(parts) + "\n"
