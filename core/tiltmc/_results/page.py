"""A result as HTML: a table for a notebook, and a page that needs nothing but itself."""

import base64
import io
import json
from html import escape

from tiltmc._base.arrays import plain
from tiltmc._results.pictures import draw
from tiltmc._results.record import Record
from tiltmc._results.summary import rows_of

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; color: #222 }
th, td { padding: 0.15rem 1.5rem 0.15rem 0; vertical-align: top; overflow-wrap: anywhere }
th { white-space: nowrap } img { max-width: 100% }
pre { background: #f4f4f4; padding: 1rem; max-height: 30rem; overflow: auto; white-space: pre-wrap }
.verdict { padding: 0.6rem 1rem; border-left: 6px solid #b3261e; background: #fbeceb }
.good { border-color: #1e7d3c; background: #eaf6ee }
"""


def table(result: Record) -> str:
    rows = [*rows_of(result), *((f"warning: {warning['code']}", warning["message"]) for warning in result.warnings)]
    left = 'style="text-align: left"'
    cells = (f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(text)}</td></tr>" for name, text in rows)
    return "<table>\n" + "\n".join(cells) + "\n</table>"


def page(result: Record) -> str:
    from matplotlib.figure import Figure

    picture = io.BytesIO()
    draw(result, Figure).savefig(picture, format="png", dpi=130, metadata={"Software": None})
    done = result.reliable and result.status in ("converged", "completed")
    verdict = "Reliable: the checks found no reason to doubt the interval."
    if not done:
        verdict = "Reliable, but short of what was asked." if result.reliable else "Unreliable: see the warnings below."
    job = ",\n".join(f"  {json.dumps(name)}: {json.dumps(item)}" for name, item in plain(result.job).items())
    versions = ", ".join(f"{name} {number}" for name, number in result.versions.items())
    return f"""<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,">
<title>tiltmc report</title>
<style>{_STYLE}</style>
<h1>{escape(dict(rows_of(result))["value"])}</h1>
<p class="verdict{" good" * done}">{verdict}</p>
{table(result)}
<h2>Pictures</h2>
<img alt="The estimate and its diagnostics" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">
<h2>The job</h2>
<p>Save this as <code>job.json</code>, and <code>tiltmc run job.json</code> repeats the run.</p>
<pre>{{
{escape(job)}
}}</pre>
<p>{escape(versions)}</p>
</html>
"""
