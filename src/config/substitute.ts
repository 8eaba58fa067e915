import type { Path, Problem } from './problems.js';
import { isMapping } from './sections.js';

/** An escape, a reference (also with the Collector's `env:` prefix), or the start of a malformed one. */
const REFERENCE = /\$\$\{|\$\{(?:(?:env:)?([A-Za-z_]\w*)(?::-((?:(?!\$\{)[^}])*))?\})?/g;

export interface Substituted {
  value: unknown;
  problems: Problem[];
  warnings: Problem[];
}

/** Works on parsed values and makes one pass, so a variable can add neither YAML nor further references. */
export function substitute(root: unknown, env: NodeJS.ProcessEnv): Substituted {
  const problems: Problem[] = [];
  const warnings: Problem[] = [];
  const lookUp = (name: string) => (Object.hasOwn(env, name) ? env[name] : undefined);

  const inText = (text: string, path: Path) => {
    if (/^\$[A-Z_][A-Z\d_]*$/.test(text) && lookUp(text.slice(1)) !== undefined) {
      warnings.push({ path, message: `is used as it is. To use the variable, write \${${text.slice(1)}}.` });
    }
    return text.replace(REFERENCE, (match, name: string | undefined, fallback: string | undefined) => {
      if (match === '$${') return '${';
      const value = name && (fallback === undefined ? lookUp(name) : lookUp(name) || fallback);
      if (value !== undefined) return value;
      const message = name
        ? `needs the environment variable ${name}, which is not set. Set it, or write \${${name}:-default}.`
        : 'has a ${ that starts neither ${VAR} nor ${VAR:-default}. To keep it as text, write $${.';
      problems.push({ path, message });
      return match;
    });
  };

  const visit = (value: unknown, path: Path): unknown => {
    if (typeof value === 'string') return inText(value, path);
    if (Array.isArray(value)) return value.map((item, index) => visit(item, [...path, index]));
    if (!isMapping(value)) return value;
    return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, visit(item, [...path, key])]));
  };

  return { value: visit(root, []), problems, warnings };
}
