import { existsSync, mkdirSync } from 'node:fs';
import { join, relative } from 'node:path';
import { describe, expect, test } from 'vitest';
import { parseAllDocuments } from 'yaml';
import { CLI } from '../support/agent.js';
import { READER } from '../support/clickhouse.js';
import { eventually } from '../support/wait.js';
import { imageEnv, instructions } from './support/dockerfile.js';
import { inRepo, readRepo, run, scratch, start, validator, write } from './support/shell.js';
import { Site } from './support/site.js';

const FIELDS: Record<string, string> = {
  'spec.nodeName': 'worker-1',
  'status.hostIP': '127.0.0.1',
  'metadata.namespace': 'data',
};

const base = (name: string) => inRepo(`deploy/kubernetes/${name}`);
const kustomize = (directory: string) => run(['kubectl', 'kustomize', directory]);

async function validate(manifests: string, version: string): Promise<string> {
  const file = write(join(scratch(), 'manifests.yaml'), manifests);
  return run([validator('kubernetes-validate'), '--strict', '--kubernetes-version', version, file]);
}

async function render(directory: string) {
  const objects = parseAllDocuments(await kustomize(directory)).map((document) => document.toJS());
  const workload = objects.find(({ kind }) => kind.endsWith('Set'));
  const pod = workload.spec.template.spec;
  return { objects, workload, pod, container: pod.containers[0] };
}

/** Does the kubelet's part: fills the volumes, resolves the variables, and starts the container's process. */
async function startPod(name: string, site: Site, root = scratch()) {
  const { objects, workload, pod, container } = await render(base(name));
  const claims = (workload.spec.volumeClaimTemplates ?? []).map(({ metadata }: any) => metadata);
  for (const mount of container.volumeMounts) {
    const { configMap, secret } = [...pod.volumes, ...claims].find((volume) => volume.name === mount.name);
    const files: Record<string, string> = configMap
      ? objects.find(({ kind, metadata }) => kind === 'ConfigMap' && metadata.name === configMap.name).data
      : secret && { 'clickhouse-password': READER.password };
    mkdirSync(join(root, mount.mountPath), { recursive: true });
    for (const [file, text] of Object.entries(files ?? {}))
      write(join(root, mount.mountPath, file), site.adapt(text, root));
  }
  const env = imageEnv();
  for (const { name: variable, value, valueFrom } of container.env)
    env[variable] =
      value?.replace(/\$\((\w+)\)/g, (_: string, other: string) => env[other]) ?? FIELDS[valueFrom.fieldRef.fieldPath];
  for (const variable in env) env[variable] = site.adapt(env[variable]!, root);

  const probe = async (kind: string) => {
    const { path, port } = container[`${kind}Probe`].httpGet;
    expect(container.ports).toContainEqual({ name: port, containerPort: 9464 });
    return (await site.get(path)).status;
  };
  return { agent: start([process.execPath, CLI, 'run'], { env, cwd: '/' }), probe };
}

describe.each([
  ['daemonset', { 'k8s.node.name': 'worker-1', 'k8s.namespace.name': 'data' }],
  ['statefulset', { 'k8s.namespace.name': 'data' }],
])('%s', (name, attributes) => {
  test.each(['1.26', '1.37'])('fits the schemas of Kubernetes %s', async (version) => {
    const report = await validate(await kustomize(base(name)), version);
    expect(report.match(/passed for resource/g)).toHaveLength(3);
  });

  test("runs as the image's user, with a read-only root and limits", async () => {
    const { pod } = await render(base(name));
    const { runAsUser, runAsGroup } = pod.securityContext;
    expect(instructions()).toContainEqual(['USER', `${runAsUser}:${runAsGroup}`]);
    for (const { securityContext, resources, command } of [...pod.containers, ...(pod.initContainers ?? [])]) {
      expect(securityContext).toMatchObject({ readOnlyRootFilesystem: true, capabilities: { drop: ['ALL'] } });
      expect(Object.keys(resources.limits)).toEqual(['cpu', 'memory']);
      if (command) expect(command).toEqual(['chown', `${runAsUser}:${runAsGroup}`, imageEnv().STATE_DIRECTORY]);
    }
  });

  test('ships with its config, passes its probes, and goes on in a new pod where the old one stopped', async () => {
    const site = await Site.start();
    const root = scratch();
    const first = await site.query();
    const { agent, probe } = await startPod(name, site, root);
    expect((await site.spanOf(first)).resource).toMatchObject(attributes);
    for (const kind of ['startup', 'liveness', 'readiness']) await eventually(async () => (await probe(kind)) === 200);
    expect((await agent.stop()).code).toBe(0);
    expect(existsSync(join(root, 'var/lib/chtail/chtail.db'))).toBe(true);

    const second = await site.query();
    await startPod(name, site, root);
    await site.spanOf(second);
    expect(site.backend.ids('spans', first)).toEqual([first]);
  });
});

test.each([
  ['daemonset', 200],
  ['statefulset', 503],
])('with no ClickHouse, a pod of the %s stays alive and its readiness probe gets %i', async (name, readiness) => {
  const site = await Site.start();
  await site.server.stop();
  const { probe } = await startPod(name, site);
  await eventually(async () => /source.*(down|refused)/i.test(await (await site.get('/readyz')).text()));
  expect([await probe('startup'), await probe('liveness'), await probe('readiness')]).toEqual([200, 200, readiness]);
});

test('the validator refuses a misspelt field', async () => {
  const misspelt = (await kustomize(base('daemonset'))).replace('livenessProbe', 'livenesProbe');
  await expect(validate(misspelt, '1.37')).rejects.toThrow('livenesProbe');
});

test('the overlay in the docs replaces the image, the config and the selectors', async () => {
  const directory = scratch();
  const overlay = /```yaml\n(# kustomization.yaml[^`]+)/.exec(readRepo('docs/deployment.md'))![1]!;
  write(
    join(directory, 'kustomization.yaml'),
    overlay.replace(/\S+\/daemonset/, relative(directory, base('daemonset'))),
  );
  write(join(directory, 'chtail.yaml'), 'mine');
  const { objects, pod } = await render(directory);
  const ofKind = (kind: string) => objects.find((object) => object.kind === kind);
  expect([pod.initContainers[0].image, pod.containers[0].image]).toEqual(
    Array(2).fill('registry.example.com/chtail:1'),
  );
  expect(ofKind('ConfigMap')).toMatchObject({ metadata: pod.volumes[0].configMap, data: { 'chtail.yaml': 'mine' } });
  expect(ofKind('Service').spec.selector).toEqual({ app: 'my-clickhouse' });
  expect(pod.nodeSelector).toMatchObject({ workload: 'clickhouse' });
});
