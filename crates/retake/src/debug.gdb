define when
  monitor info replay
end
document when
Show the position in the recording, and its two ends.
end

define seek
  eval "monitor replay_seek %lu", (unsigned long long) ($arg0)
  maintenance flush register-cache
  maintenance flush dcache
  frame
end
document seek
Go to a step of the recording: seek STEP
end
