import { writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { datadogJson } from './datadog.js';
import { grafanaJson } from './grafana-model.js';
import { GRAFANA_DASHBOARDS } from './grafana.js';
import { PLUGINS } from './plugins.js';
import { PROMETHEUS, PROMETHEUS_DASHBOARD } from './prometheus.js';

export const DEPLOY = new URL('../../deploy/', import.meta.url);

/** The text of each generated file, by its path under deploy/. */
export function renderDashboards(): Map<string, string> {
  const files = new Map<string, object>([
    ['datadog/dashboard.json', datadogJson()],
    ['grafana/dashboards/overview-prometheus.json', grafanaJson(PROMETHEUS, PROMETHEUS_DASHBOARD)],
  ]);
  for (const plugin of PLUGINS) {
    for (const [name, define] of Object.entries(GRAFANA_DASHBOARDS)) {
      files.set(`grafana/dashboards/${name}-${plugin.name}.json`, grafanaJson(plugin, define(plugin)));
    }
  }
  return new Map([...files].map(([path, json]) => [path, `${JSON.stringify(json, null, 2)}\n`]));
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  for (const [path, text] of renderDashboards()) writeFileSync(new URL(path, DEPLOY), text);
}
