-- The ledger: every change to a job is one call of this script, and so atomic.
-- ARGV is an operation and its arguments as name, value pairs. docs/architecture.md lists the keys.
local call, ops = redis.call, {}

local function arguments(first, last)
  local named = {}
  for i = first, last, 2 do named[ARGV[i]] = ARGV[i + 1] end
  return named
end

local a = ARGV[1] == 'each' and {} or arguments(2, #ARGV)
local clock = call('TIME')
local now = clock[1] + clock[2] / 1e6
local ENDED = {succeeded = true, failed = true, canceled = true}
local CHUNK, WORKER_SECONDS, MAX_QUEUED_BYTES, MAX_RETRY_BYTES = 500, 6, 2 ^ 30, 2 ^ 20

local GRACE_MILLISECONDS, LONGEST_PAUSE_SECONDS = 5000, 15

-- Redis does not undo a script that fails. So whatever could refuse a command halfway is tried before the first write.
local COMMANDS = {
  {'DEL'}, {'EXISTS'}, {'EXPIRE', 1}, {'GET'}, {'HDEL', 'f'}, {'HEXISTS', 'f'}, {'HGET', 'f'}, {'HGETALL'},
  {'HINCRBY', 'f', 1}, {'HINCRBYFLOAT', 'f', 1}, {'HMGET', 'f'}, {'HSET', 'f', 1}, {'HSETNX', 'f', 1}, {'INCR'}, {'LLEN'},
  {'LRANGE', 0, 0}, {'PERSIST'}, {'RPUSH', 1}, {'SET', 1}, {'STRLEN'}, {'TYPE'}, {'UNLINK'}, {'XADD', '*', 'f', 1},
  {'ZADD', 1, 'm'}, {'ZCARD'}, {'ZCOUNT', 0, 1}, {'ZPOPMIN'}, {'ZRANGE', 0, 0}, {'ZRANGEBYSCORE', 0, 1}, {'ZREM', 'm'},
  {'ZSCORE', 'm'},
}
local KEY_TYPES = {
  ['hofz'] = 'list', ['hofz.cuda'] = 'list', ['hofz:litter'] = 'list', ['hofz:events'] = 'stream',
  ['hofz:sequence'] = 'string', ['hofz:metrics'] = 'hash', ['hofz:queued'] = 'hash', ['hofz:claims'] = 'hash',
  ['hofz:leases'] = 'zset', ['hofz:expiry'] = 'zset', ['hofz:deferred'] = 'zset', ['hofz:ready:any'] = 'zset',
  ['hofz:ready:cuda'] = 'zset', ['hofz:outbox:webhook'] = 'zset', ['hofz:outbox:celery'] = 'zset',
}

local function obstacle()
  -- Redis 6 cannot be asked from a script. There the check at start has to do.
  for _, command in ipairs(redis.acl_check_cmd and COMMANDS or {}) do
    if not redis.acl_check_cmd(command[1], 'hofz:job:', unpack(command, 2)) then
      return 'NOPERM this user may not run ' .. command[1] .. ' on the keys hofz:*'
    end
  end
  for key, wanted in pairs(KEY_TYPES) do
    local found = call('TYPE', key).ok
    if found ~= wanted and found ~= 'none' then
      return 'WRONGTYPE the key ' .. key .. ' is a ' .. found .. ', not a ' .. wanted
    end
  end
end

-- Redis over its memory limit lets a script go on once that has written. Ending and deleting jobs must work then.
local function ignore_memory_limit() call('DEL', 'hofz:nothing') end

local function job_key(id) return 'hofz:job:' .. id end
local function batch_key(id) return 'hofz:batch:' .. id end

local function load(key)
  local flat, record = call('HGETALL', key), {}
  for i = 1, #flat, 2 do record[flat[i]] = flat[i + 1] end
  return record
end

local function tally(name, amount) call('HINCRBYFLOAT', 'hofz:metrics', name, amount) end

-- Priority first, then arrival. A batch takes a new place after each file, so batches take turns.
local function enqueue(record, member)
  call('ZADD', 'hofz:ready:' .. record.lane, record.priority * 2 ^ 44 + call('INCR', 'hofz:sequence'), member)
end

-- How many more wake-up messages a lane could use.
local function rings_wanted(lane, most)
  local workers = math.max(call('ZCOUNT', 'hofz:alive:' .. lane, now, '+inf'), 1)
  return math.max(math.min(most, workers - call('LLEN', lane == 'cuda' and 'hofz.cuda' or 'hofz')), 0)
end

local function announce_end(kind, record, status)
  call('XADD', 'hofz:events', 'MAXLEN', '~', 1000000, '*', 'type', kind .. '.' .. status, 'id', record.id,
    'status', status, 'batch', record.batch or '', 'uri', record.uri or '')
  redis.pcall('PUBLISH', 'hofz:ended', record.id) -- only spares a wait: those who listen also poll
  if record.webhook then call('ZADD', 'hofz:outbox:webhook', now, kind .. ':' .. record.id) end
  if record.continuation then call('ZADD', 'hofz:outbox:celery', now, kind .. ':' .. record.id) end
  if not record.batch then call('ZADD', 'hofz:expiry', now + record.retention, kind .. ':' .. record.id) end
end

local function set_status(job, status)
  call('HSET', job_key(job.id), 'status', status)
  local waiting = (status == 'queued' and 1 or 0) - (job.status == 'queued' and 1 or 0)
  if waiting ~= 0 then call('HINCRBY', 'hofz:queued', job.batch and 'files' or 'jobs', waiting) end
  if job.batch then
    call('HINCRBY', batch_key(job.batch), job.status, -1)
    call('HINCRBY', batch_key(job.batch), status, 1)
  end
  job.status = status
end

-- Takes the job from its worker. What that attempt left on disk is noted for the sweeper.
local function revoke(job)
  if job.token then
    call('RPUSH', 'hofz:litter', job.id .. ' ' .. job.token .. ' ' .. (job.target or ''))
    call('HSET', job_key(job.id), 'earlier_token', job.token)
  end
  call('HDEL', job_key(job.id), 'token', 'sealed')
  call('ZREM', 'hofz:leases', job.id)
end

local function finish(job, status, error)
  local key = job_key(job.id)
  revoke(job)
  set_status(job, status)
  call('HSET', key, 'ended', now)
  if error then call('HSET', key, 'error', error) end
  tally('jobs:' .. status, 1)
  announce_end('job', job, status)
  if job.batch then
    call('ZREM', batch_key(job.batch) .. ':queue', job.id)
    local left = call('HMGET', batch_key(job.batch), 'queued', 'running')
    if left[1] + left[2] == 0 then
      local batch = load(batch_key(job.batch))
      local ending = batch.cancel and 'canceled' or tonumber(batch.failed) > 0 and 'failed'
        or tonumber(batch.canceled) > 0 and 'canceled' or 'succeeded'
      call('HSET', batch_key(batch.id), 'ending', ending, 'ended', now)
      call('ZREM', 'hofz:ready:' .. batch.lane, 'batch:' .. batch.id)
      announce_end('batch', batch, ending)
    end
  else
    call('ZREM', 'hofz:ready:' .. job.lane, job.id)
    call('ZREM', 'hofz:deferred', job.id)
    local size = call('STRLEN', key .. ':request')
    call('HINCRBY', 'hofz:queued', 'bytes', -size)
    if status == 'succeeded' or size > MAX_RETRY_BYTES then call('DEL', key .. ':request') end
    for used in string.gmatch(job.uses or '', '%S+') do
      if call('EXISTS', 'hofz:' .. used) == 1 then
        call('HINCRBY', 'hofz:' .. used, 'users', -1)
        if call('ZSCORE', 'hofz:expiry', used) then call('ZADD', 'hofz:expiry', now + job.retention, used) end
      end
    end
  end
end

local function offer_batch(id)
  local batch = load(batch_key(id))
  if batch.id and tonumber(batch.queued) > 0 and not batch.holder then enqueue(batch, 'batch:' .. id) end
end

local function release_batch(id)
  call('HDEL', batch_key(id), 'holder')
  call('ZREM', 'hofz:leases', 'batch:' .. id)
  offer_batch(id)
end

local function offer_job(id)
  local job = load(job_key(id))
  if job.status == 'queued' and not call('ZSCORE', 'hofz:deferred', id) then
    call('ZADD', 'hofz:ready:' .. job.lane, job.priority * 2 ^ 44, id)
  end
end

local function requeue(job)
  revoke(job)
  set_status(job, 'queued')
  call('HDEL', job_key(job.id), 'progress', 'error', 'ended')
  if job.batch then
    call('ZADD', batch_key(job.batch) .. ':queue', job.index, job.id)
    offer_batch(job.batch)
  else
    offer_job(job.id)
  end
end

-- Queues the job again as if this attempt had not been made.
local function give_back(job)
  call('HINCRBY', job_key(job.id), 'attempts', -1)
  requeue(job)
end

-- Lets a job wait out an outage, with growing pauses. A batch waits as a whole, which also keeps its files in order.
local function defer(job)
  local key = job.batch and batch_key(job.batch) or job_key(job.id)
  local member = job.batch and 'batch:' .. job.batch or job.id
  if job.batch and call('HGET', key, 'holder') == job.worker then release_batch(job.batch) end
  local waited = (call('HGET', key, 'waited') or 0) + a.waited
  if waited >= tonumber(a.outage_seconds) then return finish(job, 'failed', a.error) end
  local pause = math.min(math.max(waited / 2, 1), LONGEST_PAUSE_SECONDS)
  if call('ZADD', 'hofz:deferred', 'NX', now + pause, member) == 1 then call('HSET', key, 'waited', waited + pause) end
  call('HSET', key, 'outage', a.error)
  give_back(job)
end

-- A worker is gone, or `silent`: its lease ran out, and nobody knows why.
local function lose(member, silent)
  if string.sub(member, 1, 6) == 'batch:' then return release_batch(string.sub(member, 7)) end
  local key = job_key(member)
  local job = load(key)
  if job.status ~= 'running' then return call('ZREM', 'hofz:leases', member) end
  if job.draining == job.token then return give_back(job) end
  tally('retries', 1)
  call('HSET', key, 'alone', 1)
  if job.packed == job.token then return give_back(job) end -- any file of the pack may be to blame
  if silent then call('HSET', key, 'went_silent', 1) end
  if tonumber(job.attempts) < tonumber(a.max_attempts) then return requeue(job) end
  local fate = (silent or job.went_silent) and 'stalled, lost its network or died' or 'died'
  local detail = 'its worker ' .. fate .. ' in each of ' .. job.attempts .. ' attempts. ' ..
    'The input may crash a library or exhaust memory; see the worker log.'
  finish(job, 'failed', a.error or cjson.encode({type = 'WorkerLost', detail = detail}))
end

-- A batch is stored as a list of files, which become jobs a chunk at a time: submitting stays quick.
local function expand(batch)
  local key, first = batch_key(batch.id), tonumber(batch.expanded)
  local files = call('LRANGE', key .. ':files', 2 * first, 2 * (first + CHUNK) - 1)
  for i = 1, #files, 2 do
    local index = first + (i - 1) / 2
    local id = batch.id .. '-' .. index
    call('HSET', job_key(id), 'id', id, 'kind', 'filter', 'status', 'queued', 'owner', batch.owner, 'lane', batch.lane,
      'priority', batch.priority, 'created', batch.created, 'attempts', 0, 'batch', batch.id, 'index', index,
      'source', files[i], 'target', files[i + 1])
    call('ZADD', key .. ':queue', index, id)
  end
  batch.expanded = first + #files / 2
  call('HSET', key, 'expanded', batch.expanded)
end

local function next_in_batch(id)
  local batch, queue = load(batch_key(id)), batch_key(id) .. ':queue'
  if not batch.id or batch.cancel or call('ZSCORE', 'hofz:deferred', 'batch:' .. id) then return nil end
  if call('ZCARD', queue) == 0 then expand(batch) end
  local found = call('ZPOPMIN', queue)[1]
  if found and batch.continuous then
    call('HSET', batch_key(id), 'holder', a.worker)
    call('ZADD', 'hofz:leases', now + a.lease, 'batch:' .. id)
  end
  return found
end

-- Whether this submission was made before: the reply to give, if so.
local function repeated()
  local earlier = a.key and call('GET', 'hofz:once:' .. a.key)
  if not earlier then return nil end
  local id, digest = string.match(earlier, '(%S+) (%S+)')
  if call('EXISTS', job_key(id), batch_key(id)) == 0 then return nil end
  return {digest == a.digest and 'repeated' or 'conflict', id, 0}
end

local function register(kind, key, fields)
  for name in string.gmatch(fields, '%S+') do
    if a[name] then call('HSET', key, name, a[name]) end
  end
  call('HSET', key, 'created', now)
  call('ZADD', 'hofz:list:' .. kind .. ':' .. a.owner, call('INCR', 'hofz:sequence'), a.id)
  if a.key then call('SET', 'hofz:once:' .. a.key, a.id .. ' ' .. a.digest, 'EX', math.max(math.ceil(a.retention), 86400)) end
end

local function queued(name) return tonumber(call('HGET', 'hofz:queued', name) or 0) end

function ops.submit()
  local reply, key = repeated(), job_key(a.id)
  if reply then return reply end
  if call('EXISTS', key) == 1 then return {'repeated', a.id, 0} end
  if a.most and (queued('jobs') >= tonumber(a.most) or queued('bytes') > MAX_QUEUED_BYTES) then return {'full', '', 0} end
  register('job', key, 'id kind owner lane priority retention sources target uses webhook continuation label')
  call('HSET', key, 'status', 'queued', 'attempts', 0)
  call('SET', key .. ':request', a.request)
  call('HINCRBY', 'hofz:queued', 'jobs', 1)
  call('HINCRBY', 'hofz:queued', 'bytes', #a.request)
  for used in string.gmatch(a.uses or '', '%S+') do
    if call('EXISTS', 'hofz:' .. used) == 1 then call('HINCRBY', 'hofz:' .. used, 'users', 1) end
  end
  enqueue(a, a.id)
  return {'accepted', a.id, rings_wanted(a.lane, 1)}
end

function ops.earlier() return repeated() end

-- The list of files is already there, and expires unless this call makes it a batch.
function ops.open_batch()
  local reply, key = repeated(), batch_key(a.id)
  if call('EXISTS', key) == 1 then return {'repeated', a.id, 0} end
  if not reply and queued('files') + a.total > tonumber(a.most) then reply = {'full', '', 0} end
  if not reply and call('LLEN', key .. ':files') ~= 2 * a.total then reply = {'full', '', 0} end
  if reply then
    call('UNLINK', key .. ':files')
    return reply
  end
  call('PERSIST', key .. ':files')
  register('batch', key, 'id owner lane priority retention total passed_over continuous webhook label')
  call('HSET', key, 'expanded', 0, 'queued', a.total, 'running', 0, 'succeeded', 0, 'failed', 0, 'canceled', 0, 'skipped', 0)
  call('SET', key .. ':request', a.request)
  call('HINCRBY', 'hofz:queued', 'files', a.total)
  enqueue(a, 'batch:' .. a.id)
  return {'accepted', a.id, rings_wanted(a.lane, tonumber(a.total))}
end

local function busy_on_host()
  local key = 'hofz:busy:' .. a.host
  call('ZADD', key, now + 1, a.worker)
  call('EXPIRE', key, 60)
  return call('ZCOUNT', key, now, '+inf')
end

local function start(id)
  local key = job_key(id)
  local job = load(key)
  set_status(job, 'running')
  if not job.started then tally('seconds:queue', now - job.created) end
  call('HINCRBY', key, 'attempts', 1)
  call('HSET', key, 'token', a.token, 'worker', a.worker, 'started', now)
  call('ZADD', 'hofz:leases', now + a.lease, id)
  return id
end

-- A worker's latest claim: its token, its jobs, and the batches that it may be holding.
local function latest_claim() return cjson.decode(call('HGET', 'hofz:claims', a.worker) or '{"ids": []}') end

local function claimed(ids)
  local jobs = {}
  for _, id in ipairs(ids) do
    if call('HGET', job_key(id), 'token') == a.token then jobs[#jobs + 1] = load(job_key(id)) end
  end
  -- As JSON, which a client reads much faster than as many short replies.
  return jobs[1] and {cjson.encode(jobs), call('GET', job_key(ids[1]) .. ':request') or '', busy_on_host()}
end

-- A file that was running when a worker died goes alone, in case it is what kills workers.
local function may_pack(id)
  local attempts, alone = unpack(call('HMGET', job_key(id), 'attempts', 'alone'))
  return attempts == '0' and not alone
end

-- `holding` is a continuous batch whose state the worker has: it goes on with that unless something outranks it.
function ops.claim()
  local latest = latest_claim()
  if latest.token == a.token then return claimed(latest.ids) end -- the answer was lost, and the worker asks again
  local held = a.holding and call('HGET', batch_key(a.holding), 'holder') == a.worker and a.holding
  local id
  while not id and call('EXISTS', 'hofz:draining:' .. a.worker) == 0 do
    local member, lane
    local best = held and call('HGET', batch_key(held), 'priority') * 2 ^ 44 or math.huge
    for name in string.gmatch(a.lanes, '%S+') do
      local first = call('ZRANGE', 'hofz:ready:' .. name, 0, 0, 'WITHSCORES')
      local batch = first[1] and string.match(first[1], '^batch:(.*)')
      local second_series = held and batch and call('HEXISTS', batch_key(batch), 'continuous') == 1
      if first[1] and tonumber(first[2]) < best and not second_series then member, best, lane = first[1], tonumber(first[2]), name end
    end
    if member then
      call('ZREM', 'hofz:ready:' .. lane, member)
      local batch = string.match(member, '^batch:(.*)')
      id = not batch and member or next_in_batch(batch)
    elseif held then
      id = next_in_batch(held)
      if not id then break end
    else
      break
    end
  end
  if not id then
    if held then release_batch(held) end
    return nil
  end
  local batch = call('HGET', job_key(id), 'batch')
  local packing = batch and batch == a.packing and may_pack(id) -- small files go in packs
  local ids, batches = {start(id)}, {}
  while packing and #ids < tonumber(a.pack) do
    local following = call('ZRANGE', batch_key(batch) .. ':queue', 0, 0)[1]
    if not following or not may_pack(following) then break end
    call('ZREM', batch_key(batch) .. ':queue', following)
    ids[#ids + 1] = start(following)
  end
  for _, each in ipairs(#ids > 1 and ids or {}) do call('HSET', job_key(each), 'packed', a.token) end
  if batch then
    offer_batch(batch)
    call('HSETNX', batch_key(batch), 'started', now)
    table.insert(batches, batch)
  end
  if held then table.insert(batches, held) end
  call('HSET', 'hofz:claims', a.worker, cjson.encode({token = a.token, ids = ids, batches = batches}))
  return claimed(ids)
end

-- 0 if the job is no longer this attempt's. Sealing announces the publishing, which a cancel no longer stops.
function ops.renew()
  if a.holding and call('HGET', batch_key(a.holding), 'holder') == a.worker then
    call('ZADD', 'hofz:leases', now + a.lease, 'batch:' .. a.holding)
  end
  if call('HGET', job_key(a.id), 'token') ~= a.token then return 0 end
  call('HSET', job_key(a.id), 'progress', a.progress)
  if a.seal then call('HSET', job_key(a.id), 'sealed', 1) end
  call('ZADD', 'hofz:leases', now + a.lease, a.id)
  return busy_on_host()
end

function ops.commit()
  ignore_memory_limit()
  local key = job_key(a.id)
  local job = load(key)
  if job.token ~= a.token then return job.committed == a.token and 1 or 0 end
  local put_back = ({lost = function() lose(a.id) end, returned = give_back, deferred = defer})[a.status]
  if put_back then
    put_back(job)
    return 1
  end
  for _, name in ipairs({'outcome', 'result', 'uri', 'skipped'}) do
    if a[name] then call('HSET', key, name, a[name]) end
  end
  if a.inline then call('SET', key .. ':result', a.inline) end
  if job.batch and a.status == 'succeeded' then call('HDEL', batch_key(job.batch), 'waited', 'outage') end
  if a.skipped and job.batch then call('HINCRBY', batch_key(job.batch), 'skipped', 1) end
  for _, name in ipairs({'samples', 'seconds:read', 'seconds:compute', 'seconds:write'}) do
    if a[name] then tally(name, a[name]) end
  end
  call('HSET', key, 'committed', a.token)
  job.token, job.uri = nil, a.uri
  finish(job, a.status, a.error)
  return 1
end

local function cancel(id)
  local job = load(job_key(id))
  if not job.id or ENDED[job.status] or job.sealed then return end
  ignore_memory_limit()
  finish(job, 'canceled')
end

function ops.cancel() cancel(a.id) end

-- One chunk of a pass over a batch's jobs: the next index, or -1 at the end, and the jobs that were listed.
function ops.visit()
  local key, listed = batch_key(a.id), {}
  local batch, index = load(key), tonumber(a.first)
  if not batch.id then return {-1, listed} end
  local total = tonumber(batch.total)
  local last = math.min(index + (a.action == 'list' and 20 or 4) * CHUNK, total)
  if a.action == 'cancel' and not batch.ending then
    ignore_memory_limit()
    call('HSET', key, 'cancel', 1)
  end
  if a.action == 'retry' then call('HDEL', key, 'cancel', 'waited', 'outage') end
  for _ = 1, 4 do
    if tonumber(batch.expanded) < math.min(last, a.most and index + a.most or last) then expand(batch) end
  end
  last = math.min(last, tonumber(batch.expanded))
  while index < last and #listed < tonumber(a.most or 1) do
    local id = a.id .. '-' .. index
    local status = call('HGET', job_key(id), 'status')
    if a.action == 'cancel' then
      cancel(id)
    elseif a.action == 'retry' and (status == 'failed' or status == 'canceled') then
      call('HDEL', key, 'ending', 'ended')
      call('ZREM', 'hofz:expiry', 'batch:' .. a.id)
      call('HSET', job_key(id), 'attempts', 0)
      requeue(load(job_key(id)))
    elseif a.action == 'erase' then
      call('UNLINK', job_key(id))
    elseif a.action == 'list' and status and (not a.status or status == a.status) then
      listed[#listed + 1] = call('HGETALL', job_key(id))
    end
    index = index + 1
  end
  return {index < total and index or -1, listed}
end

-- Forgets an ended job or batch, or a file. 0 while something still needs it.
function ops.erase()
  local member = a.kind .. ':' .. a.id
  local key = 'hofz:' .. member
  local record = load(key)
  local owed = call('ZSCORE', 'hofz:outbox:webhook', member) or call('ZSCORE', 'hofz:outbox:celery', member)
  local active = record.id and ((a.kind == 'job' and not ENDED[record.status]) or (a.kind == 'batch' and not record.ending))
  if active or tonumber(record.users or 0) > 0 or (a.expired and owed) then
    if a.expired then call('ZADD', 'hofz:expiry', now + 30, member) end
    return 0
  end
  ignore_memory_limit()
  if record.continuation and call('ZSCORE', 'hofz:outbox:celery', member) then -- its caller has yet to be told
    call('HSET', 'hofz:deleted:' .. a.id, 'id', a.id, 'continuation', record.continuation)
  end
  if record.owner then call('ZREM', 'hofz:list:' .. a.kind .. ':' .. record.owner, a.id) end
  call('UNLINK', key, key .. ':request', key .. ':result', key .. ':files', key .. ':queue')
  call('ZADD', 'hofz:expiry', now, member) -- until its files are gone too
  return 1
end

function ops.add_file()
  call('HSET', 'hofz:file:' .. a.id, 'id', a.id, 'owner', a.owner, 'name', a.name, 'size', a.size, 'created', now)
  call('ZADD', 'hofz:expiry', now + a.retention, 'file:' .. a.id)
end

function ops.expired() return call('ZRANGEBYSCORE', 'hofz:expiry', '-inf', now, 'LIMIT', 0, 200) end

-- Hands out what is due in an outbox, and makes it due again later in case the taker dies.
function ops.due()
  local key = 'hofz:outbox:' .. a.box
  local members = call('ZRANGEBYSCORE', key, '-inf', now, 'LIMIT', 0, a.most)
  for _, member in ipairs(members) do call('ZADD', key, now + a.again, member) end
  return members
end

-- A pipeline's caller has its answer. What was kept only for it goes.
function ops.settle_pipeline()
  local key = job_key(a.id)
  call('ZREM', 'hofz:outbox:celery', 'job:' .. a.id)
  call('DEL', 'hofz:deleted:' .. a.id)
  call('HDEL', key, 'continuation')
  if call('HEXISTS', key, 'result') == 1 then call('UNLINK', key .. ':result') end
end

function ops.postpone()
  call('ZADD', 'hofz:outbox:' .. a.box, 'XX', now + a.again, a.member)
  if call('EXISTS', 'hofz:' .. a.member) == 1 then call('HINCRBY', 'hofz:' .. a.member, 'deliveries', 1) end
end

function ops.announce()
  if call('HGET', 'hofz:workers', a.worker) ~= a.about then call('HSET', 'hofz:workers', a.worker, a.about) end
  for lane in string.gmatch(a.lanes, '%S+') do call('ZADD', 'hofz:alive:' .. lane, now + WORKER_SECONDS, a.worker) end
end

-- Renews all that a worker holds, on the word of another process that sees it run.
function ops.keep_alive()
  local latest, working = latest_claim(), false
  for _, id in ipairs(latest.ids) do
    if call('HGET', job_key(id), 'token') == latest.token then
      call('ZADD', 'hofz:leases', now + a.lease, id)
      working = true
    end
  end
  for _, batch in ipairs(working and latest.batches or {}) do -- one that it has let go of must be able to run out
    if call('HGET', batch_key(batch), 'holder') == a.worker then call('ZADD', 'hofz:leases', now + a.lease, 'batch:' .. batch) end
  end
  for _, lane in ipairs({'any', 'cuda'}) do
    local key = 'hofz:alive:' .. lane
    local deadline = call('ZSCORE', key, a.worker)
    if deadline and deadline - now < WORKER_SECONDS - 2 then call('ZADD', key, now + WORKER_SECONDS, a.worker) end
  end
end

-- A worker was asked to stop. It claims no more, and if its jobs are cut off, that is not their fault.
function ops.drain_worker()
  call('SET', 'hofz:draining:' .. a.worker, 1, 'EX', a.seconds)
  local latest = latest_claim()
  for _, id in ipairs(latest.ids) do
    if call('HGET', job_key(id), 'token') == latest.token then call('HSET', job_key(id), 'draining', latest.token) end
  end
end

-- A worker is starting or stopping, so whatever is leased under its name is not being worked on.
function ops.forget_worker()
  for _, member in ipairs(call('ZRANGE', 'hofz:leases', 0, -1)) do
    local batch = string.match(member, '^batch:(.*)')
    if a.worker == call('HGET', batch and batch_key(batch) or job_key(member), batch and 'holder' or 'worker') then lose(member) end
  end
  call('ZREM', 'hofz:alive:any', a.worker)
  call('ZREM', 'hofz:alive:cuda', a.worker)
  call('HDEL', 'hofz:workers', a.worker)
  call('HDEL', 'hofz:claims', a.worker)
  call('DEL', 'hofz:draining:' .. a.worker)
end

function ops.workers()
  local found = {}
  for _, name in ipairs(call('ZRANGEBYSCORE', 'hofz:alive:any', now, '+inf')) do
    found[#found + 1] = call('HGET', 'hofz:workers', name) or nil
  end
  return found
end

-- Takes back expired leases, and tells how many wake-up messages each lane lacks.
function ops.reconcile()
  -- After Redis was away, healthy workers get time to renew before their leases count as expired.
  if now - (call('GET', 'hofz:reconciled') or 0) > 3 then call('SET', 'hofz:grace', 1, 'PX', GRACE_MILLISECONDS) end
  call('SET', 'hofz:reconciled', now)
  if call('EXISTS', 'hofz:grace') == 0 then
    for _, member in ipairs(call('ZRANGEBYSCORE', 'hofz:leases', '-inf', now, 'LIMIT', 0, 200)) do lose(member, true) end
  end
  for _, member in ipairs(call('ZRANGEBYSCORE', 'hofz:deferred', '-inf', now, 'LIMIT', 0, 2000)) do
    call('ZREM', 'hofz:deferred', member)
    local batch = string.match(member, '^batch:(.*)')
    if batch then offer_batch(batch) else offer_job(member) end
  end
  for _, name in ipairs(call('ZRANGEBYSCORE', 'hofz:alive:any', '-inf', now - 60)) do
    call('HDEL', 'hofz:workers', name)
    call('HDEL', 'hofz:claims', name)
    call('ZREM', 'hofz:alive:any', name)
    call('ZREM', 'hofz:alive:cuda', name)
  end
  local rings = {}
  for i, lane in ipairs({'any', 'cuda'}) do
    rings[i] = call('ZCARD', 'hofz:ready:' .. lane) > 0 and rings_wanted(lane, 1000) or 0
  end
  return rings
end

-- Fails if a new job could not be filed. The key exists, so nothing is written.
function ops.check() call('SET', 'hofz:version', 1, 'NX') end

function ops.commands() return COMMANDS end

-- One operation for several jobs, checked once. After its name come the runs of arguments, each led by its length.
function ops.each()
  local answers, at = {}, 3
  while at <= #ARGV do
    local last = at + ARGV[at]
    a = arguments(at + 1, last)
    answers[#answers + 1] = ops[ARGV[2]]() or false
    at = last + 1
  end
  return answers
end

local operation = ARGV[1] == 'each' and ARGV[2] or ARGV[1]
-- These only read, or set deadlines that they set again anyway.
local UNCHECKED = {
  commands = true, earlier = true, expired = true, workers = true, due = true, renew = true, keep_alive = true, announce = true,
}
local refusal = not UNCHECKED[operation] and obstacle()
if refusal then return redis.error_reply(refusal) end
return ops[ARGV[1]]()
