// The cluster's health, its charts and its nodes.
import { badge, brief, duration, element, link, number, plural, shape, shorten, size, table } from './parts.js'

const CHART_MS = 600000
const MEMORY_SHARE_HIGH = 0.7

// ---- Health ----

const NODE_TROUBLES = {
  unreachable: ['warn', 'is unreachable. Start it, or check the network.'],
  'in doubt': ['warn', 'may have lost writes, and does not vote until it has caught up.'],
  'disk full': ['warn', 'has a full disk, and the others go on without it.'],
  differs: ['bad', 'holds a different state from this node.']
}

// Each is [tone, sentence, view]. The worst come first.
function alarmsOf (status) {
  const alarms = []
  const raise = (condition, ...alarm) => condition && alarms.push(alarm)
  raise(!status.leader, 'bad', 'There is no leader, so no call makes progress. Most nodes must be running and in touch.')
  raise(status.trouble, 'bad', status.trouble)
  raise(status.disks_full, 'bad', 'The disks are full, and new work is refused until there is space.')
  for (const sentence of status.deadlocks ?? []) raise(true, 'bad', shorten(sentence, 600), 'requests')
  for (const node of status.nodes) {
    const [tone, words] = NODE_TROUBLES[node.health] ?? []
    raise(tone && !(status.disks_full && node.health === 'disk full'), tone, `Node ${node.id} ${words}`)
    raise(node.clock_wrong, 'warn', `Node ${node.id} has a wrong clock, and will not lead.`)
  }
  raise(status.leader && !status.current, 'warn', 'This node is catching up, so what it shows is out of date.')
  const share = status.memory_budget && status.memory_used / status.memory_budget
  raise(share > MEMORY_SHARE_HIGH, 'warn', `${Math.round(100 * share)}% of the memory budget is in use.`)
  raise(status.failed, 'warn', `The failed list has ${plural(status.failed, 'request')}.`, 'failed')
  raise(status.parked, 'warn', `No host can run ${plural(status.parked, 'request')}.`, 'requests')
  return alarms.sort(([a], [b]) => (b === 'bad') - (a === 'bad'))
}

// `error` is why the status, if there is one, is stale.
export function health (status, error) {
  const alarms = error ? [['bad', error]] : alarmsOf(status)
  const tone = alarms[0]?.[0] ?? 'good'
  const verdict = error ? 'No answer' : { good: 'Healthy', warn: 'Needs attention', bad: 'Unhealthy' }[tone]
  const lines = alarms.map(([, sentence, view]) => element('li', sentence, view && [' ', link(view, '', 'Show')]))
  if (!lines.length) lines.push(element('li', `${plural(status.nodes.length, 'node')} up, led by node ${status.leader}.`))
  return { tone, verdict, content: [element('strong', verdict), element('ul', lines)] }
}

// ---- Charts ----

// The least of 1, 2, 5, 10 and so on that is not below the value.
function ceiling (value) {
  const power = 10 ** Math.floor(Math.log10(Math.max(value, 1)))
  return [1, 2, 5, 10].find(step => step * power >= value) * power
}

// A path for each run of samples that have a value. A single one shows as a dot.
function strokes (samples, value, span, top) {
  const runs = []
  samples.forEach((sample, index) => {
    if (value(sample) === undefined) return
    const before = samples[index - 1]
    if (!before || value(before) === undefined || before.age_ms - sample.age_ms > 1.5 * sample.length_ms) runs.push([])
    runs.at(-1).push([100 - 100 * sample.age_ms / span, 100 - 100 * value(sample) / top].map(each => each.toFixed(2)))
  })
  return {
    dots: runs.filter(run => run.length === 1).map(run => `M${run}h0`).join(''),
    line: runs.map(run => `M${run.join('L')}`).join(''),
    area: runs.map(run => `M${run[0][0]},100L${run.join('L')}V100z`).join('')
  }
}

// A series is [label, value(sample), tone]. The legend shows each one's latest value.
function chart (title, samples, format, series) {
  const span = Math.min(CHART_MS, 60000 * Math.ceil((samples[0]?.age_ms || 1) / 60000))
  const shown = samples.filter(sample => sample.age_ms <= span)
  const top = ceiling(Math.max(0, ...series.flatMap(([, value]) => shown.map(sample => value(sample) ?? 0))))
  const paths = series.map(([, value, tone]) => {
    const parts = Object.entries(strokes(shown, value, span, top))
    return shape('g', { class: tone }, parts.map(([kind, d]) => shape('path', { class: kind, d })))
  })
  const legend = series.map(([label, value, tone]) => {
    const latest = shown.slice(-3).map(value).findLast(each => each !== undefined)
    return element(`span.${tone}`, element('b', latest === undefined ? '–' : format(latest)), label)
  })
  return element('figure.card.chart',
    element('figcaption', element('h3', title), element('p', legend)),
    element('small', format(top)),
    shape('svg', { viewBox: '0 0 100 100', preserveAspectRatio: 'none', role: 'img', 'aria-label': title }, paths.reverse()),
    element('footer', element('small', `${span / 60000} min ago`), element('small', 'now')))
}

function charts ({ samples, leader, node }) {
  const rate = counter => sample => 1000 * sample[counter] / sample.length_ms
  const latency = (title, kind) => chart(title, samples, duration, [
    ['median', sample => sample[kind]?.median_us, 'first'],
    ['99th percentile', sample => sample[kind]?.p99_us, 'second']
  ])
  return element('div.charts',
    chart('Requests per second', samples, brief, [
      ['finished', rate('completions'), 'first'], ['retried', rate('retries'), 'second'], ['failed', rate('failures'), 'third']
    ]),
    latency('Request latency', 'request'),
    chart('Unfinished requests', samples, brief, [['queued or running', sample => sample.unfinished, 'first']]),
    leader === node ? latency('Commit latency', 'commit') : latency('Disk sync latency', 'sync'))
}

// ---- The view ----

function tiles (status) {
  const tile = (label, value, detail, view) =>
    element(view ? 'a.card.tile' : 'div.card.tile', view ? { href: `#/${view}` } : {},
      element('h3', label), element('b', value), element('small', detail))
  return element('div.tiles',
    tile('Running', number(status.running), `of ${number(status.requests)} unfinished`, 'requests'),
    tile('Failed', number(status.failed), 'in the failed list', 'failed'),
    tile('Actors', number(status.actors), plural(status.reminders, 'reminder'), 'actors'),
    tile('Members', number(status.members), 'hosts and callers', 'members'),
    tile('Memory', size(status.memory_used), status.memory_budget ? `of ${size(status.memory_budget)}` : 'no budget'),
    tile('Disk', size(status.disk_bytes), 'on this node'))
}

function nodes (status) {
  const tone = node => node.health === 'up' ? 'good' : 'bad'
  return table([
    ['Node', node => [element('b', `Node ${node.id}`), node.id === status.node && [' ', element('small', 'this one')]], 'lead'],
    ['State', node => badge(tone(node), node.health)],
    ['Role', node => node.role],
    ['Address', node => node.address],
    ['Records behind', node => node.lag === undefined ? element('small', 'only the leader knows') : number(node.lag), 'number']
  ], status.nodes, tone)
}

export const overview = status => [
  tiles(status),
  charts(status),
  element('section.card', { id: 'nodes' },
    element('h2', 'Nodes', element('small', `cluster ${status.cluster}, term ${status.term}`)), nodes(status))
]
