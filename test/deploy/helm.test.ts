import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse, parseAllDocuments, stringify } from 'yaml';
import { eventually } from '../support/wait.js';
import { sharedCluster } from './support/cluster.js';
import { inRepo, readRepo, scratch, write } from './support/shell.js';

const cluster = sharedCluster();

const CHART = inRepo('deploy/helm/chtail');
const example = (mode: string) => `--values=${CHART}/examples/${mode}.yaml`;
const values = (content: object) => `--values=${write(join(scratch(), 'values.yaml'), stringify(content))}`;
const configOf = (configMap: any) => parse(configMap.data['chtail.yaml']);

/** The objects by kind. */
async function render(...args: string[]): Promise<Record<string, any>> {
  const objects = parseAllDocuments(await cluster.helm('template', ...args)).map((document) => document.toJS());
  return Object.fromEntries(objects.map((object) => [object.kind, object]));
}

/** Stands in for a kind of the Prometheus Operator, and takes any content. */
const monitoringKind = (kind: string) => ({
  apiVersion: 'apiextensions.k8s.io/v1',
  kind: 'CustomResourceDefinition',
  metadata: { name: `${kind.toLowerCase()}s.monitoring.coreos.com` },
  spec: {
    group: 'monitoring.coreos.com',
    scope: 'Namespaced',
    names: { kind, plural: `${kind.toLowerCase()}s` },
    versions: [
      {
        name: 'v1',
        served: true,
        storage: true,
        schema: { openAPIV3Schema: { type: 'object', 'x-kubernetes-preserve-unknown-fields': true } },
      },
    ],
  },
});

test.each(['statefulset', 'daemonset'])('helm lint has no complaint about the %s', async (mode) => {
  expect(await cluster.helm('lint', '--strict', CHART, example(mode))).toContain('0 chart(s) failed');
});

test("the chart has the package's version", () => {
  expect(parse(readRepo('deploy/helm/chtail/Chart.yaml')).appVersion).toBe(
    JSON.parse(readRepo('package.json')).version,
  );
});

test('the values in the docs install, an upgrade replaces the pod on the same volume, and uninstall keeps that', async () => {
  const namespace = await cluster.namespace('restricted');
  const helm = (...args: string[]) => cluster.helm('-n', namespace, ...args);
  const documented = values(parse(/```yaml\n(# values.yaml[^`]+)/.exec(readRepo('docs/deployment.md'))![1]!));
  expect(await helm('install', 'chtail', CHART, documented)).toContain('exec statefulset/chtail -c chtail --');
  const first = await cluster.podIn(namespace);
  expect(first.spec.containers[0].image).toBe('registry.example.com/chtail:1');

  await helm('upgrade', 'chtail', CHART, documented, '--set=config.log_level=debug');
  const second = await cluster.podIn(namespace, ({ metadata }) => metadata.uid !== first.metadata.uid);
  expect(second.spec.volumes).toEqual(first.spec.volumes);
  expect(configOf((await cluster.list(namespace, 'configmaps'))[0]).log_level).toBe('debug');

  await helm('uninstall', 'chtail');
  await eventually(async () => (await cluster.list(namespace, 'pods,statefulsets,services,configmaps')).length === 0);
  const left = await cluster.list(namespace, 'persistentvolumeclaims,secrets');
  expect(left.map(({ metadata }) => metadata.name)).toEqual(['state-chtail-0', 'chtail']);
});

test("a packaged chart has a PodMonitor that finds the pod, and the project's own alert rules", async () => {
  await cluster.apply('default', monitoringKind('PodMonitor'), monitoringKind('PrometheusRule'));
  await cluster.kubectl('wait', '--for=condition=Established', 'crd', '--all');
  const namespace = await cluster.namespace('restricted');
  const packaged = /\S+\.tgz/.exec(await cluster.helm('package', CHART, '--destination', scratch()))![0];
  const labels = { release: 'prometheus' };
  const monitoring = { podMonitor: { enabled: true, labels }, prometheusRule: { enabled: true, labels } };
  await cluster.helm('-n', namespace, 'install', 'logs', packaged, example('statefulset'), values(monitoring));

  const pod = await cluster.podIn(namespace);
  const [monitor, rule] = await cluster.list(namespace, 'podmonitors,prometheusrules');
  for (const { metadata } of [monitor, rule]) expect(metadata.labels).toMatchObject(labels);
  expect(pod.metadata.labels).toMatchObject({
    ...monitor.spec.selector.matchLabels,
    [monitor.spec.jobLabel]: 'chtail',
  });
  expect(pod.spec.containers[0].ports).toMatchObject([{ name: monitor.spec.podMetricsEndpoints[0].port }]);
  expect(pod.metadata.annotations).not.toHaveProperty(['prometheus.io/scrape']);
  expect(rule.spec).toEqual(parse(readRepo('deploy/prometheus/alerts.yaml')));
});

test('prometheusRule.clickhouse adds the alerts on ClickHouse', async () => {
  const prometheusRule = { enabled: true, clickhouse: true };
  const { PrometheusRule } = await render(CHART, example('statefulset'), values({ prometheusRule }));
  const groupsOf = (file: string) => parse(readRepo(`deploy/prometheus/${file}`)).groups;
  expect(PrometheusRule.spec.groups).toEqual([...groupsOf('alerts.yaml'), ...groupsOf('clickhouse-alerts.yaml')]);
});

test('a copy of the chart without its link to the rules says so', async () => {
  const copy = scratch();
  cpSync(CHART, copy, { recursive: true, filter: (path) => path !== join(CHART, 'rules') });
  await expect(render(copy, example('statefulset'), '--set=prometheusRule.enabled=true')).rejects.toThrow(
    'Install the chart from a git clone',
  );
});

test('the config reaches the agent as it was written', async () => {
  const config = {
    sources: [
      {
        name: 'main',
        url: '${URL:-http://clickhouse:8123}',
        max_text_bytes: 1_000_000,
        attributes: { team: '{{ .Release.Name }}', zip: '01234', note: 'two\nlines: é' },
        query_log: { sample_rate: 0.25, slow_threshold: 0 },
        text_log: { enabled: false },
      },
    ],
    destinations: [{ name: 'out', type: 'stdout' }],
    http: { status_page: false },
  };
  const { ConfigMap, StatefulSet } = await render(CHART, values({ config, port: 19464 }));
  expect(configOf(ConfigMap)).toEqual({
    ...config,
    state_dir: '/var/lib/chtail',
    http: { status_page: false, listen: ':19464' },
  });
  const { containers, volumes } = StatefulSet.spec.template.spec;
  expect(containers[0].ports).toEqual([{ name: 'http', containerPort: 19464 }]);
  expect(volumes.map(({ name }: any) => name)).toEqual(['config']);
});

test('every pod setting reaches the pod, under the longest release name', async () => {
  const namespace = await cluster.namespace('privileged');
  const inPod = {
    imagePullSecrets: [{ name: 'registry' }],
    priorityClassName: 'system-node-critical',
    affinity: { podAffinity: {} },
  };
  const [toleration, variable] = [
    { key: 'dedicated', operator: 'Exists' },
    { name: 'HTTPS_PROXY', value: 'http://proxy:3128' },
  ];
  const settings = values({
    ...inPod,
    image: { repository: 'registry.example.com/chtail', tag: 20260131 },
    tolerations: [toleration],
    env: [variable],
    envFrom: [{ secretRef: { name: 'keys' } }],
    extraVolumes: [{ name: 'ca', configMap: { name: 'ca' } }],
    extraVolumeMounts: [{ name: 'ca', mountPath: '/etc/ca' }],
    podLabels: { team: 'data', 'app.kubernetes.io/name': 'other' },
    podAnnotations: { 'prometheus.io/scrape': 'false' },
    podSecurityContext: { runAsUser: 1_000_650_000 },
    resources: { limits: { memory: '2Gi' } },
    daemonset: { hostPath: '/data/chtail', clickhousePort: 18123 },
  });
  await cluster.helm('-n', namespace, 'install', 'x'.repeat(53), CHART, example('daemonset'), settings);

  const { metadata, spec } = await cluster.podIn(namespace);
  expect(metadata.labels).toMatchObject({ team: 'data', 'app.kubernetes.io/name': 'chtail' });
  expect(metadata.annotations).toMatchObject({ 'prometheus.io/scrape': 'false' });
  expect(spec).toMatchObject(inPod);
  expect(spec.tolerations).toContainEqual(toleration);
  expect(spec.volumes).toContainEqual({ name: 'state', hostPath: { path: '/data/chtail', type: 'DirectoryOrCreate' } });
  expect(spec.initContainers[0].command).toContain('1000650000:10001');
  const [service] = await cluster.list(namespace, 'services');
  expect(service.spec).toMatchObject({
    selector: { 'app.kubernetes.io/name': 'clickhouse' },
    ports: [{ port: 8123, targetPort: 18123 }],
  });
  expect(spec.containers[0]).toMatchObject({
    image: 'registry.example.com/chtail:20260131',
    env: expect.arrayContaining([
      variable,
      { name: 'LOCAL_CLICKHOUSE_URL', value: `http://${service.metadata.name}:8123` },
    ]),
    envFrom: [{ secretRef: { name: 'keys' } }],
    volumeMounts: expect.arrayContaining([{ name: 'ca', mountPath: '/etc/ca' }]),
    resources: { limits: { memory: '2Gi' } },
  });
});

test("the StatefulSet's volume has the class and the size that were asked for", async () => {
  const statefulset = { storageClass: 'fast', storageSize: '5Gi' };
  const { StatefulSet } = await render(CHART, example('statefulset'), values({ statefulset }));
  expect(StatefulSet.spec.volumeClaimTemplates[0].spec).toMatchObject({
    storageClassName: 'fast',
    resources: { requests: { storage: '5Gi' } },
  });
});

test('without a config, the chart names what is missing', async () => {
  await expect(render(CHART)).rejects.toThrow(/config.*sources/);
});

test.each([
  ['statefulset', { mode: 'deployment' }, /mode.*statefulset.*daemonset/],
  ['statefulset', { replicas: 2 }, /replicas.*not allowed/],
  ['statefulset', { podMonitor: { enable: true } }, /enable.*not allowed/],
  ['statefulset', { port: 80 }, /port.*1,?024/],
  ['statefulset', { statefulset: { storageSize: '1GB' } }, /storageSize/],
  ['statefulset', { config: { destinations: [] } }, /destinations/],
  ['statefulset', { config: { state_dir: '/tmp' } }, /Remove config\.state_dir/],
  ['statefulset', { config: { http: { listen: 9464 } } }, /Remove config\.http\.listen/],
  ['statefulset', { existingSecret: '' }, /Set existingSecret/],
  ['statefulset', { mode: 'daemonset' }, /source main has `cluster`.*set mode to statefulset/],
  ['daemonset', { mode: 'statefulset' }, /uses LOCAL_CLICKHOUSE_URL/],
  ['daemonset', { daemonset: { hostPath: '/' } }, /hostPath/],
])("the %s's example with %j is refused", async (mode, wrong, message) => {
  // The first line repeats the command, so only Helm's own words are matched.
  const refusal = await render(CHART, example(mode), values(wrong)).catch(({ message }) => message.replace(/.*/, ''));
  expect(refusal).toMatch(message);
});
