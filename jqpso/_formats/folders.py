"""Knows the tables, reports and figures in a folder that has no ledger of them, by how they begin and end."""

import csv
import io
import re
from pathlib import Path

_FIGURE = r"(convergence|diversity|spread|agreement|critical_difference|(heat_map|ecdf_[a-z]+)_\d+)\.(png|pdf)"
_FORMS = {
    r"summary\.csv": rb"algorithm,function,[^\n]*,runs,mean,std,median,best,worst,nfev,failed\n.*,\d+\n",
    r"tests\.csv": rb"problem,best,other,pairs,p,p_holm,effect\n.*",
    r"comparison\.csv": rb"study,table,algorithm,[^\n]*,mean_low,mean_high,agrees\n.*",
    r"statistics\.csv": rb"statistic,algorithm,versus,function,swarm_size,dim,iterations,setting,published,ours\n.*",
    r"report\.html": rb"<!doctype html>\n.*<code>jqpso report DIR --export</code>[^\n]*\n</body>\n</html>\n?",
    r"export/table_\d+_\w*\.md": rb"### [^\n]*\n\n(\|[^\n]*\|\n)+(\n[^\n]*\n)?",
    r"export/table_\d+_\w*\.tex": rb"\\begin\{table\}\n\\centering\n\\caption.*\\bottomrule\n.{,14}\n\\end\{table\}\n",
    rf"export/(?=.*png){_FIGURE}": rb"\x89PNG.{,200}Matplotlib.{,200}pHYs\x00\x00\x18\x9b.*",
    rf"export/(?=.*pdf){_FIGURE}": rb"%PDF(?!.*/CreationDate).*/Creator \(Matplotlib.*%%EOF\n",
}


def looks_ours(folder: Path, name: str) -> bool:
    """Whether a file of a sweep's folder has the form in which jqpso wrote it."""
    for names, form in _FORMS.items():
        if re.fullmatch(names, name) and re.fullmatch(form, content := (folder / name).read_bytes(), re.DOTALL):
            rows = csv.reader(io.StringIO(content.decode(errors="replace"))) if name.endswith(".csv") else ()
            return len(set(map(len, rows))) <= 1
    return False
