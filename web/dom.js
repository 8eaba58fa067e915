export const byId = (id) => document.getElementById(id);

/** Strings become text nodes. Nothing on this page is parsed as markup, and its CSP would refuse it. */
export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

/** Leaves unchanged content alone, and content that the reader is selecting. */
export function fill(parent, ...children) {
  const selection = getSelection();
  if (!selection.isCollapsed && parent.contains(selection.anchorNode)) return;
  const same = (child, i) => parent.childNodes[i].isEqualNode(child);
  if (parent.childNodes.length !== children.length || !children.every(same)) parent.replaceChildren(...children);
}

/** `columns` are [heading, class, cell of a row]. */
export function table(columns, rows, whenEmpty) {
  if (rows.length === 0) return element('p', 'muted', whenEmpty);
  const head = element('tr', '', ...columns.map(([heading, kind]) => element('th', kind, heading)));
  const body = rows.map((row) => element('tr', '', ...columns.map(([, kind, cell]) => element('td', kind, cell(row)))));
  return element('table', '', element('thead', '', head), element('tbody', '', ...body));
}

/** Cut to one line, and whole under the pointer. */
export function clipped(tag, text) {
  return Object.assign(element(tag, 'clipped', text), { title: text });
}
