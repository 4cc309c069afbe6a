-- For wrk. Arguments: a file of request targets, the method, and the body's size.
local targets, before, after, sent = {}, nil, nil, 0

function init(args)
  for line in io.lines(args[1]) do targets[#targets + 1] = line end
  local body = args[2] == "PUT" and io.open("/dev/urandom", "rb"):read(tonumber(args[3])) or nil
  -- Formatted once, since wrk shares its cores with the server.
  before, after = wrk.format(args[2], "/", nil, body):match("^(%u+ )/(.*)$")
end

function request()
  sent = sent + 1
  return before .. targets[sent % #targets + 1] .. after
end

function done(summary)
  local e = summary.errors
  local errors = e.connect + e.read + e.write + e.status + e.timeout
  print(string.format('{"requests": %d, "seconds": %f, "errors": %d}', summary.requests, summary.duration / 1e6, errors))
end
