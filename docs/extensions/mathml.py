"""Formulas become MathML when the site is built. So a page needs no script, and a bad formula stops the build."""

import re

from docutils import nodes
from docutils.utils.math import MathError
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.util import logging


def to_mathml(latex, is_block):
    """The converter of docutils, with repairs where it differs from LaTeX."""
    latex = re.sub(r"\\dots(?![a-z])", r"\\ldots", latex)
    latex = re.sub(r"\\(hat|tilde|widehat|widetilde|bar|dot)( \\?\w|{\\?\w+})(?=_)", r"\g<0>{}", latex)  # k beside N̂
    latex = re.sub(r"\\[lr]Vert\b", r"\\|", latex)
    mathml = tex2mathml(latex, as_block=is_block).replace("<mo>'</mo>", '<mo lspace="0" rspace="0">′</mo>')
    return mathml.replace("<mo>‖</mo>", '<mo stretchy="false" lspace="0.1em" rspace="0.1em">‖</mo>')


def write_formula(writer, node):
    is_block = isinstance(node, nodes.math_block)
    try:
        formula = to_mathml(node.astext(), is_block)
    except MathError as error:
        logging.getLogger(__name__).warning(f"{error} In the formula {node.astext()}", location=node)
    else:
        writer.body.append(f'<div class="formula">{formula}</div>\n' if is_block else formula)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
